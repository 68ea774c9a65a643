"""The OpenFlow controller: thin apps around one core. docs/controller.md describes it."""
