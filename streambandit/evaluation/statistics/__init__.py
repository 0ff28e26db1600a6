"""From weighted rows to estimates and their intervals."""
