"""Files and frames to columns. Whatever is ambiguous gets a note or an error."""
