//go:build unix

package files

import (
	"os"
	"syscall"
)

// copyOwner keeps a file that root edits readable by the user that Caddy runs as.
func copyOwner(path string, model os.FileInfo) error {
	owner := model.Sys().(*syscall.Stat_t)
	if os.Chown(path, int(owner.Uid), int(owner.Gid)) == nil {
		return nil
	}
	// Only root may give a file away, but its group is enough.
	return os.Chown(path, -1, int(owner.Gid))
}

const writableByOthers = 0o022

func isPrivate(folder os.FileInfo) bool {
	return ownerOf(folder) == os.Geteuid() && folder.Mode()&writableByOthers == 0
}

// protectsEntries reports that only root and this user can rename what this user has in a folder.
func protectsEntries(folder os.FileInfo) bool {
	hasTrustedOwner := ownerOf(folder) == os.Geteuid() || ownerOf(folder) == 0
	return hasTrustedOwner && (folder.Mode()&writableByOthers == 0 || folder.Mode()&os.ModeSticky != 0)
}

func ownerOf(file os.FileInfo) int { return int(file.Sys().(*syscall.Stat_t).Uid) }
