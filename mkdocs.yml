site_name: dynrb-jax
theme:
  name: material
  font: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: false
            merge_init_into_class: true
            members_order: source
markdown_extensions:
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - problems.md
  - routes.md
  - results.md
  - accuracy.md
  - choosing.md
  - surrogate.md
  - gradients.md
  - method.md
  - sampled.md
  - devices.md
  - limits.md
  - file-format.md
  - benchmarks.md
  - api.md
  - glossary.md
  - code.md
