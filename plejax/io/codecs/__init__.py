"""The reader and the writer of each file format. `formats.Format` describes how they are called."""
