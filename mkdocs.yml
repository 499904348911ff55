# `make docs` builds the manual into site/. It reads without a network, and without a server.
site_name: jaxwalk
site_description: Random walks that are equivalent to anisotropic diffusion, on JAX
hooks: [docs/site/hooks.py]
exclude_docs: |
  /site/hooks.py
  /site/search-worker.js
  __pycache__/
extra_css: [site/style.css]
watch: [README.md, jaxwalk]

nav:
  - Home: index.md
  - Getting started:
      - tutorial.md
      - gallery.md
      - notebooks/README.md
      - peers.md
  - Models:
      - method.md
      - lattices.md
      - fields.md
      - walls.md
      - reactions.md
      - crowding.md
  - Running:
      - tolerance.md
      - stationary.md
      - ensembles.md
      - leaps.md
      - gradients.md
      - fitting.md
      - scenarios.md
  - Data:
      - arrays.md
      - scans.md
      - files.md
  - About:
      - performance.md
      - paper.md
      - upgrading.md
      - architecture.md
  # The hooks add a page for each public name to this last section.
  - Reference:
      - api.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/hexagon-multiple-outline
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      primary: teal
      accent: teal
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
      accent: teal

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: math

plugins:
  - search:
      separator: '[\s\-,:;!=\[\]()"`/]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_source: false
