rules:
  unpinned-uses:
    config:
      policies:
        # GitHub's own actions follow their major tags; any other must be pinned to a commit.
        actions/*: ref-pin
        "*": hash-pin
