site_name: parwri
site_dir: build/manual
strict: true
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [style.css]
hooks: [scripts/formulas.py]
markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, inline_syntax: [] }
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/index.md
      - tutorials/marine.md
      - tutorials/land.md
      - tutorials/salt.md
  - How-to guides:
      - how-to/index.md
      - how-to/install.md
      - how-to/shot-records.md
      - how-to/bad-traces.md
      - how-to/first-job.md
      - how-to/marine.md
      - how-to/land.md
      - how-to/shear-waves.md
      - how-to/stations.md
      - how-to/attenuation.md
      - how-to/constraints.md
      - how-to/time-lapse.md
      - how-to/cluster.md
      - how-to/3d.md
      - how-to/checking.md
      - how-to/poor-results.md
      - how-to/python.md
  - Reference:
      - reference/index.md
      - reference/job.md
      - reference/commands.md
      - reference/api.md
      - reference/model-files.md
      - reference/tables.md
      - reference/output.md
      - reference/verdict.md
  - Theory:
      - theory/index.md
      - theory/irwri.md
      - theory/default.md
      - theory/land.md
      - theory/waves.md
      - theory/solvers.md
      - theory/papers.md
  - The project:
      - benchmarks.md
      - upgrading.md
      - code.md
