"""Estimating the blur kernel of a picture with camera shake.

`scales` prepares gray copies and crops of the picture, `pyramid` fits candidate kernels to their edges,
`marks` fits one to print or stars, and `choice` picks one of those, refines it and checks it.
"""
