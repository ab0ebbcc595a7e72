site_name: jaxsiac
site_description: A differentiable high-order solver for conservation laws
# So that the built pages open straight from the disk.
use_directory_urls: false

theme:
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]

extra_css: [site.css]

validation:
  invalid_links: true
  invalid_link_anchors: true

markdown_extensions:
  - pymdownx.betterem
  - pymdownx.highlight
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

# The build adds the notebooks to the tutorials, and the Python interface to the reference.
nav:
  - Home: index.md
  - Getting started: getting-started.md
  - Guides:
      - tuning.md
      - shocks.md
      - floods.md
      - aerofoils.md
      - calibration.md
      - gradients.md
      - training.md
      - datasets.md
      - laws.md
  - Topics:
      - choosing.md
      - cases.md
      - boundaries.md
      - viscous.md
      - water.md
      - meshes.md
      - obstacles.md
      - steady.md
      - results.md
      - files.md
      - batches.md
      - extending.md
  - Tutorials:
      - tutorials.md
      - gallery.md
  - Method:
      - method.md
      - subcells.md
      - paper.md
      - benchmarks.md
      - studies.md
  - Reference:
      - case-keys.md
      - interface.md
  - Development:
      - code.md
      - kernels.md
      - Licence: licence.md
