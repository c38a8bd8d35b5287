#!/bin/sh
# Unpacks Debian's newest kernel of a series, such as 6.12, unless one whose version starts so is there.
set -eu
cd "$(dirname "$0")/../.."
for image in ".cache/root/boot/vmlinuz-$1" ".cache/root/boot/vmlinuz-$1".*; do
	[ ! -e "$image" ] || exit 0
done
list=$(mktemp -d)
trap 'rm -r "$list"' EXIT
echo "linux-image-$1-amd64" >"$list/unpack.txt"
.ci/install "$list"
