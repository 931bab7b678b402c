site_name: dask_rom
site_description: Reduced-order models from simulations larger than memory
strict: true
use_directory_urls: false # so that the site also opens straight from the disk
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false # nothing is fetched from elsewhere
  features: [content.code.copy, navigation.sections, navigation.footer]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_source: false
nav:
  - Start:
      - index.md
      - your-runs.md
      - gallery.md
      - tutorial.md
      - choosing.md
  - Getting runs:
      - your-data.md
      - meshes.md
      - shapes.md
      - inputs.md
      - left-out.md
      - studies.md
      - your-solver.md
  - Using a model:
      - accuracy.md
      - predictors.md
      - dynamics.md
      - analysis.md
      - decisions.md
  - Large jobs:
      - clusters.md
      - storage.md
      - performance.md
  - Background:
      - method.md
      - bibliography.md
  - Reference:
      - reference.md
      - api.md
      - formats.md
      - upgrading.md
      - architecture.md
