"""What a design cannot identify, why it has no closed form, and hints on the usual slips."""
