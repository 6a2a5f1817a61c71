site_name: ooreg
site_description: R's lm and glm for data that does not fit in memory
use_directory_urls: false  # So that site/index.html opens without a server.
hooks: [docs/hooks.py]
extra_css: [style.css]
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: material
  font: false  # The site loads nothing from other hosts.
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_overloads: false
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            show_signature_annotations: true
            separate_signature: true
            signature_crossrefs: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}

nav:
  - Home: index.md
  - Learn:
      - Tutorial: tutorial.md
      - A panel: worked-panel.md
      - Wide sparse data: worked-sparse.md
      - A cluster: worked-cluster.md
      - examples.md
      - Coming from other tools: migrating.md
  - Data:
      - data.md
      - Stores and lakes: stores.md
      - types.md
      - formulas.md
      - rows.md
  - Models:
      - inference.md
      - reporting.md
      - Panels: panels.md
      - selection.md
      - paths.md
      - Smooths and random effects: smooths.md
      - Many models: many.md
      - solvers.md
  - Running:
      - Saving: saving.md
      - clusters.md
      - cli.md
  - Reference:
      - api.md
      - upgrading.md
      - benchmarks.md
      - architecture.md
