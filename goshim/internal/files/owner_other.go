//go:build !unix

package files

import "os"

// copyOwner has nothing to do: a new file takes its rights from its folder.
func copyOwner(string, os.FileInfo) error { return nil }

// Modes say nothing here. A user's own data folder is closed to others by its access list.
func isPrivate(os.FileInfo) bool { return true }

func protectsEntries(os.FileInfo) bool { return true }
