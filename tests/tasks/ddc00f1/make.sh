#!/bin/sh
# How the folders here were made, with the kspy of commit ddc00f1 installed. Never remake them.
# unbroken.json holds results of the same inputs with --set md.steps=5 --set relax.max_steps=4.
for input in *.yaml; do
    kspy run --quiet "$input" -o "${input%.yaml}"
    rm "${input%.yaml}/.lock" "${input%.yaml}/final.xyz"
done
rm molecule/checkpoint.npz # 13 MB
