//go:build !unix

package state

import "os"

// copyOwner has nothing to do: a new file takes its rights from its folder.
func copyOwner(string, os.FileInfo) error { return nil }
