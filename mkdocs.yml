site_name: hpipe
site_description: Gaussian processes for millions of observations
use_directory_urls: false  # so that the site can be read from a disk
hooks: [tools/manual.py]
watch: [README.md, CHANGELOG.md, hpipe, notebooks]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: /licence.md

nav:
  - Start:
      - What it is: index.md
      - quickstart.md
      - other-tools.md
      - commands.md
  - Read data:
      - data.md
      - files.md
  - Make a map:
      - maps.md
      - report.md
      - cubes.md
      - families.md
      - fusion.md
  - Choose and check a model:
      - conventions.md
      - choosing.md
      - estimation.md
      - varying.md
      - space-time.md
      - kernels.md
  - Go large:
      - methods.md
      - clusters.md
      - performance.md
  - Go further:
      - gibbs.md
      - queries.md
      - matrices.md
  - Examples:
      - notebooks.md
      - notebooks/cloudy_cube.md
      - notebooks/honest_error_bars.md
      - notebooks/rain.md
      - notebooks/fusion.md
      - notebooks/scheduling_likelihoods.md
      - notebooks/mauna_loa.md
      - workflows.md
      - experiments.md
  - Look up:
      - troubleshooting.md
      - api.md
      - reference.md
      - formats.md
      - changelog.md
      - citation.md
  - Develop:
      - design.md
      - contributing.md
