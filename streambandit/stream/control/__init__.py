"""The control group: who is in it, what they are shown, and the lift over them."""
