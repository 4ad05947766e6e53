"""Formula text to the shapes of its terms."""
