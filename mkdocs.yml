site_name: xiarray
site_description: How far one variable is a function of another
theme:
  name: material
  font: false
nav:
  - Quick start: index.md
  - Worked examples: examples.md
  - Choosing an estimator: choosing.md
  - Input: input.md
  - Tables and features: tables.md
  - Several predictors: several.md
  - Confounders and time series: confounding.md
  - Rows in groups: groups.md
  - Copies, joins and designs: copies.md
  - Backends and GPUs: backends.md
  - More rows than one machine holds: large.md
  - Simulation and clusters: simulation.md
  - Definitions: definitions.md
  - Size, power and coverage: study.md
  - Performance: performance.md
  - From SciPy and R: from-scipy-and-r.md
  - Reference: reference.md
  - Algorithms: algorithms.md
  - Contributing: contributing.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_source: false
