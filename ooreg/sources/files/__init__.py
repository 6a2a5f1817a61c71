"""What all formats of file share: finding them, reading their bytes, and their partition columns."""
