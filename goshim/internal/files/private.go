package files

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// PrivateFolder makes a folder for this user alone, unless it exists, and returns its path with no
// link in it. It fails if any other user but root could write there, or put another in its place.
func PrivateFolder(path string) (string, error) {
	if !filepath.IsAbs(path) {
		return "", fmt.Errorf("%s depends on the working directory", path)
	}
	// Before anything is made, or root would leave folders in a user's home that the user cannot write to.
	if err := checkParents(path); err != nil {
		return "", err
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return "", err
	}
	parent, err := filepath.EvalSymlinks(filepath.Dir(path))
	if err != nil {
		return "", err
	}
	path = filepath.Join(parent, filepath.Base(path))
	if info, err := os.Lstat(path); err != nil || !info.IsDir() || !isPrivate(info) {
		return "", fmt.Errorf("%s is not a folder that this user alone can write to", path)
	}
	return path, checkParents(path)
}

func checkParents(path string) error {
	for parent := filepath.Dir(path); parent != path; path, parent = parent, filepath.Dir(parent) {
		info, err := os.Stat(parent)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err == nil && !protectsEntries(info) {
			return fmt.Errorf("another user can replace what is in %s", parent)
		}
	}
	return nil
}
