"""Solutions, branches, and the driver that makes them."""
