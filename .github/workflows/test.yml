name: test
on: [push, pull_request]
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    # The tests load eBPF and make network namespaces, and the guest's kernel comes from Debian 12.
    container:
      image: rust:1-bookworm
      options: --privileged
    steps:
      - uses: actions/checkout@v4
        # The upgrade test builds the last release.
        with: { fetch-depth: 0 }
      - run: cargo xtask test
