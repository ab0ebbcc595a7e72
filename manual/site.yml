site_name: jaxsiac
site_description: A differentiable high-order solver for conservation laws
# So that the built pages open straight from the disk.
use_directory_urls: false

theme:
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]

validation:
  invalid_links: true
  invalid_link_anchors: true

markdown_extensions:
  - pymdownx.betterem
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            show_if_no_docstring: true
            inherited_members: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
              returns_multiple_items: false
              returns_named_value: false

# The build adds the tutorials, the gallery and the reference.
nav:
  - Home: index.md
  - Guide:
      - choosing.md
      - subcells.md
      - viscous.md
      - boundaries.md
      - water.md
      - floods.md
      - aerofoils.md
      - meshes.md
      - steady.md
      - obstacles.md
      - tuning.md
      - calibration.md
      - training.md
      - batches.md
      - cases.md
      - files.md
      - results.md
      - laws.md
      - extending.md
  - Background:
      - method.md
      - paper.md
      - benchmarks.md
      - studies.md
      - code.md
      - kernels.md
      - Licence: licence.md
