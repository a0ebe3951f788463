site_name: jaxsar
strict: true
use_directory_urls: false
hooks: [scripts/site_pages.py]
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions: [pymdownx.highlight, pymdownx.superfences, tables, { toc: { permalink: true, toc_depth: 3 } }]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "^__call__$", "!^(checks_itself|stepper|for_step|probe|spring_impulse|outer_impulse)$"]
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            separate_signature: true
            show_source: false
            inherited_members: true
            members_order: source
            docstring_section_style: list

# scripts/site_pages.py makes the front page from the README, and adds the notebooks and the reference.
nav:
  - Overview: index.md
  - concepts.md
  - Walk-throughs: [first-camera-show.md, first-depth-show.md, first-mocap-show.md, first-costume-show.md, first-simulation.md]
  - Shows: [projection.md, show.md, cameras.md, markers.md, garments.md, live.md, osc.md]
  - Research: [python.md, simulation.md, contact.md, identification.md, sweeps.md, objects.md]
  - Look-up: [commands.md, configs.md, formats.md, mathematics.md, benchmarks.md, reproductions.md]
  - The project: [architecture.md, reasons.md, contributing.md, changelog.md]
