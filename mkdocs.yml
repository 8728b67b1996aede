# `make docs` builds the manual into out/site. Any warning, such as of a broken link, fails it.
site_name: cpgf_mpi
site_dir: out/site
strict: true
use_directory_urls: false    # so that the site opens from a folder, without a server
exclude_docs: /site/
hooks: [docs/site/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Getting started:
      - tutorial.md
      - gallery.md
      - from-kite.md
  - Models:
      - lattices.md
      - samples.md
      - structures.md
      - importing.md
      - wannier90.md
  - Computing:
      - jobs.md
      - quantities.md
      - devices.md
      - mean-fields.md
      - python.md
      - cluster.md
      - gpu.md
  - Background:
      - method.md
      - paper.md
      - performance.md
  - Reference:
      - keys.md
      - api.md
      - commands.md
      - formats.md
      - CHANGELOG.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: { base_path: [.], check_paths: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
