site_name: harmonium_jax
site_description: Differentiable online identification of nonlinear dynamic systems, in JAX
site_dir: build/site
use_directory_urls: false  # So that the pages open from a folder, with no server.
strict: true
exclude_docs: hooks/
hooks: [docs/hooks/manual.py]
watch: [README.md, notebooks, harmonium_jax]

validation:
  links:
    anchors: warn
    absolute_links: warn
    unrecognized_links: warn

# The hook makes index.md from the README, and adds the notebooks.
nav:
  - Home: index.md
  - Guides:
      - layer.md
      - explain.md
      - settings.md
      - discover.md
      - using-a-model.md
      - online.md
      - learning.md
      - echo.md
      - building-blocks.md
      - differentiation.md
      - files.md
      - export.md
  - Notebooks: []
  - Background:
      - how-it-works.md
      - results.md
      - speed.md
      - paper-differences.md
      - weights.md
  - Reference:
      - api.md
      - saved-format.md

theme:
  name: material
  font: false  # Nothing is loaded from another host.
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    primary: blue grey
extra_css: [manual.css]

markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # As GitHub's.

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            line_length: 84
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
