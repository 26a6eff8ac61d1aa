#!/bin/sh
# How the folders here were made, with the kspy of commit cf1205d installed. Never remake them.
for name in dynamics relaxation; do
    python -m kspy run --quiet "$name.yaml" -o "$name"
    sed -i "s|$PWD/||" "$name/results.json"
    rm "$name/.lock" "$name/final.xyz"
done
rm relaxation/checkpoint.npz # it is large, and of no use in another basis
