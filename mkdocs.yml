site_name: jaxpf
strict: true
hooks: [docs/hooks.py]
exclude_docs: "*.py"
theme:
  name: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: false
              warnings: false
nav:
  - index.md
  - Filtering: [models.md, accuracy.md, methods.md, many-coordinates.md, controllers.md, auto.md, sweeps.md, extending.md]
  - Inference: [fitting.md, gradients.md]
  - Files: [cli.md, tables.md, results.md, formats.md]
  - Measurements: [speed.md, accelerators.md, paper.md]
  - Coming from: [from-particles.md, from-pomp.md]
  - Inside: [architecture.md, kernels.md]
  - reference.md
