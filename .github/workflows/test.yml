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
      # The eBPF object must come out byte for byte, so this is the Rust that made it.
      image: rust:1.95-bookworm
      options: --privileged
    steps:
      - uses: actions/checkout@v4
        # Earlier releases are built and tested against.
        with: { fetch-depth: 0 }
      - run: cargo xtask test
