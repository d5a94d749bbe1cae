# `make docs` builds site/ with Zensical.
site_name: jiqa
site_description: Image-quality assessment in JAX and Flax
use_directory_urls: false  # so that the site opens from the disk

theme:
  font: false
  features: [content.code.copy, navigation.sections]

validation:
  invalid_links: true
  invalid_link_anchors: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_(?!_call__)", "!^(calibrated|checkpoint_names|features|fuse|health_warning|plan_at|reads|validation_loss)$"]
            inherited_members: [__call__, map, pretrained, network_options]
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

nav:
  - index.md
  - Guides: [culling.md, encoders.md, own-ratings.md, loss.md, reproduce.md, extending.md, devices.md]
  - Manual: [commands.md, scoring.md, training.md, config.md, experiments.md, glossary.md]
  - Data: [images.md, tables.md, databases.md, distortions.md, formats.md]
  - Models and metrics: [photo.md, metrics.md, perceptual.md]
  - Methods: [rankiqa.md, rrlriqa.md, diqam.md, bspiqa.md, pqr.md]
  - Measurements: [results.md, performance.md]
  - Python:
      [api.md, reference/jiqa.md, reference/metrics.md, reference/models.md, reference/losses.md,
       reference/distortions.md, reference/parts.md]
  - Project: [compatibility.md, changelog.md, architecture.md]
