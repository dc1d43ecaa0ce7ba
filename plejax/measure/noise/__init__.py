"""Estimating a model of an image's noise from the image itself.

`channels` is the entry point, and `estimate` chooses between the candidate models for one group of channels.
`blocks` samples the image for all of them. A JPEG's quantisation is read from its file by `jpeg`, or found in
its pixels by `lattice`.
"""
