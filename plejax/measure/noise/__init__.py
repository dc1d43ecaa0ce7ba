"""Estimating a model of an image's noise from the image itself.

`channels` is the entry point, and `estimate` fits one group of channels. It takes the noise level from
`levels`, and the noise spectrum from `spectrum` or, under a known blur, from `blurred`. `blocks` samples the
image for all of them. `jpeg` reads a JPEG's quantisation from its file.
"""
