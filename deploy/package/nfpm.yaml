# scripts/package runs nfpm on this, in a folder that it has filled.
name: braid
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: net
maintainer: The braid authors
description: |-
  software router on AF_XDP
  braid spreads packets over cores, even the packets of one flow, and sends them
  out in order. Linux stays the control plane.
depends: [passwd]
contents:
  - {src: braid, dst: /usr/bin/braid}
  - {src: deploy/braid.service, dst: /lib/systemd/system/braid.service}
  - {src: deploy/braid.yaml, dst: /etc/braid/braid.yaml, type: config|noreplace}
  - {src: man/*, dst: /usr/share/man/man8/}
  - {src: completions/braid.bash, dst: /usr/share/bash-completion/completions/braid}
  - {src: completions/braid.zsh, dst: /usr/share/zsh/vendor-completions/_braid}
  - {src: completions/braid.fish, dst: /usr/share/fish/vendor_completions.d/braid.fish}
  - {src: README.md, dst: /usr/share/doc/braid/README.md}
  - {src: copyright, dst: /usr/share/doc/braid/copyright}
  - {src: examples, dst: /usr/share/doc/braid/examples, type: tree}
  - {src: docs, dst: /usr/share/doc/braid/docs, type: tree}
  - {src: deploy, dst: /usr/share/doc/braid/deploy, type: tree}
scripts:
  postinstall: ../postinst
  preremove: ../prerm
