"""The pictures of the manual, made from samples that may be shown. `make gallery` draws them all."""
