# The site's pages, in order. A page that is not listed here fails `scripts/docs`.
root: docs/index
subtrees:
  - caption: Start
    entries:
      - file: README
        title: What Atomo is
      - file: docs/start/install
      - file: docs/start/two-machines
  - caption: Guides
    entries:
      - file: docs/guides/choosing-a-method
      - file: docs/guides/language-models
      - file: docs/guides/when-it-does-not-help
      - file: docs/guides/your-own-code
  - caption: Reference
    entries:
      - file: docs/reference/run
      - file: docs/reference/logging
      - file: docs/reference/launchers
      - file: docs/reference/link
      - file: docs/reference/advise
      - file: docs/reference/doctor
      - file: docs/reference/methods
      - file: docs/reference/auto
      - file: docs/reference/python
      - file: docs/reference/fsdp
      - file: docs/reference/frameworks
      - file: docs/reference/backend
      - file: docs/reference/accumulation
      - file: docs/reference/checkpoints
      - file: docs/reference/collectives
      - file: docs/reference/horovod
      - file: docs/reference/cpp
      - file: docs/reference/hosts
      - file: docs/reference/long-links
      - file: docs/reference/faults
      - file: docs/reference/limits
      - file: docs/reference/building
      - file: docs/reference/command-line
      - file: docs/reference/python-api
      - file: docs/reference/horovod-api
      - file: docs/reference/cpp-api
      - file: docs/reference/glossary
  - caption: Internals
    entries:
      - file: docs/internals/architecture
      - file: docs/internals/benchmarks
      - file: docs/internals/paper
      - file: docs/internals/scaling
      - file: docs/internals/gpu
      - file: docs/internals/gpu-report
      - file: docs/internals/payload-format
      - file: CONTRIBUTING
