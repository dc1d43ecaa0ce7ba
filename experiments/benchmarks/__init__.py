"""plejax against other libraries, on real damage, and in time and memory."""
