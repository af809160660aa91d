"""The modes: finding them, and projecting on them."""
