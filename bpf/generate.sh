#!/bin/sh
# Rebuilds the committed BPF objects. Another clang gives other bytes, so the
# version is fixed: apt-get install clang-14 llvm-14 libbpf-dev
set -eu
cd "$(dirname "$0")"
for name in steer punt police capture changes; do
	go tool bpf2go -go-package bpf -cc clang-14 -strip llvm-strip-14 -target bpfel "$name" "$name.c" -- \
		-O2 -Wall -Werror -I"/usr/include/$(uname -m)-linux-gnu"
done
