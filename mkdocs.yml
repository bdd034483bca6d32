site_name: spaceospf
site_description: Link-state routing for routers that move on known trajectories
site_dir: build/site
use_directory_urls: false  # So that the pages also open as files.

theme:
  name: material
  font: false  # The site loads nothing from the network.
  features: [content.code.copy, navigation.footer, navigation.tabs]
  icon:
    logo: material/satellite-variant
  palette:
    primary: blue grey

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub makes, so that one link works there and on the site.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

hooks:
  - tools/mkdocs_hooks.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

not_in_nav: /source/

nav:
  - Home: index.md
  - Getting started:
      - start/install.md
      - start/concepts.md
      - start/tutorial.md
      - start/glossary.md
  - Guides:
      - guides/emulate.md
      - guides/real-elements.md
      - guides/test-an-application.md
      - guides/deploy.md
      - guides/move-files.md
      - guides/check-captures.md
      - guides/tcp.md
      - guides/topologies.md
  - Reference:
      - Interfaces:
          - reference/commands.md
          - reference/cli.md
          - reference/python.md
          - reference/control.md
          - reference/page.md
      - Networks:
          - reference/scenarios.md
          - reference/links.md
          - reference/margins.md
          - reference/ephemerides.md
          - reference/inputs.md
          - reference/lab.md
          - reference/studies.md
      - The daemon:
          - reference/configuration.md
          - reference/operation.md
          - reference/linux.md
          - reference/ipv4.md
          - reference/redistribution.md
          - reference/counters.md
          - reference/limits.md
      - Bundles:
          - reference/bundles.md
          - reference/files.md
          - reference/transfers.md
          - reference/tls.md
          - reference/bpsec.md
          - reference/store.md
          - reference/queries.md
      - Checking a router:
          - reference/captures.md
          - reference/conformance.md
      - The project:
          - architecture.md
          - Contributing: source/CONTRIBUTING.md
          - reference/licenses.md
  - Protocol specification:
      - protocol/protocol.md
      - protocol/wire.md
      - protocol/flooding.md
      - protocol/routing.md
      - protocol/areas.md
      - protocol/scale.md
      - protocol/bundle-protocol.md
      - protocol/bundle-routing.md
      - protocol/deviations.md
  - Results:
      - results/performance.md
      - results/faults.md
      - results/experiments.md
