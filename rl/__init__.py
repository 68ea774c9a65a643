"""The learned routing methods. Nothing here knows OpenFlow or Mininet."""
