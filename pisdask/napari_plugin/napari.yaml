name: pisdask
display_name: pisdask
categories: ["Image Processing"]
contributions:
  commands:
    - id: pisdask.panel
      title: Restore a blurred, noisy image
      python_name: pisdask.napari_plugin.panel:Panel
  widgets:
    - command: pisdask.panel
      display_name: Restore
