package lab

import "os"

// KnownFaults reports whether $ALTMARK_FAULTS asks for the cases that the product is known to fail.
// docs/contributing.md lists them.
func KnownFaults() bool { return os.Getenv("ALTMARK_FAULTS") != "" }
