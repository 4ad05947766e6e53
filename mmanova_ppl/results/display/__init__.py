"""A fit as text, a page or a table."""
