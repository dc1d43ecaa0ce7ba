"""Several frames of one scene: how each has moved, where it agrees with a reference, and their fusion.

All of it needs OpenCV, which is optional.
"""

import importlib.util

if importlib.util.find_spec("cv2") is None:
    raise ModuleNotFoundError("aligning frames needs OpenCV: pip install 'plejax[frames]'", name="cv2")
