site_name: plejax
site_description: Image restoration without training data, in JAX
# Pages are NAME.html, so that the site also opens straight from the disk.
use_directory_urls: false

theme:
  name: material
  # The reader's own fonts: the site loads nothing from other hosts.
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

nav:
  - Overview: index.md
  - Getting started:
      - First steps: start.md
      - Gallery: gallery.md
      - Tutorial for researchers: tutorial.md
      - Examples by field: recipes.md
  - How-to guides:
      - Restore an image: restore.md
      - Remove noise: denoise.md
      - Remove a blur: deblur.md
      - Fill in and enlarge: inpaint.md
      - Photographs and raw files: photographs.md
      - Bursts and films: frames.md
      - Stacks and spectral cubes: stacks.md
      - Solve any linear problem: solve.md
      - Get error bars: error-bars.md
      - Work in napari: napari.md
      - Work at scale: scale.md
      - Run experiments: experiments.md
      - Tune the constants: tuning.md
  - Explanation:
      - The method: method.md
      - The diagnosis: diagnosis.md
      - Noise: noise.md
      - Defects and stripes: defects.md
      - Unknown blur: shake.md
      - Real damage: damage.md
      - Volumes and spectra: volumes.md
      - General operators: inverse.md
      - Error bars: uncertainty.md
      - Architecture: architecture.md
  - Reference:
      - The command: command.md
      - Files: files.md
      - Python API:
          - Conventions: api.md
          - plejax: api-plejax.md
          - plejax.io: api-io.md
          - plejax.functional: api-functional.md
          - plejax.solvers: api-solvers.md
          - plejax.core: api-core.md
      - Performance: performance.md
      - Reproduction of the paper: reproduction.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 90
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            # One entry of "Args" may describe several arguments, as in "sigma, noise: ...".
            docstring_options: { warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false }
