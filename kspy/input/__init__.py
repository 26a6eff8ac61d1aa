"""From YAML and structure files to frozen, validated settings."""
