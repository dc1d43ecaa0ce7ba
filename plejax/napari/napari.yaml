name: plejax
display_name: plejax
categories: [Image Processing]
contributions:
  commands:
    - id: plejax.restore
      title: Restore an image
      python_name: plejax.napari.widget:Restore
  widgets:
    - command: plejax.restore
      display_name: Restore
