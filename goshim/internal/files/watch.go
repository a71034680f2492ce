package files

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"time"
)

const (
	// Polling, unlike notifications, sees through swapped symlinks and works on every file system.
	pollInterval = 250 * time.Millisecond
	// A small file is also read this often when it looks the same, since a copy may keep its times.
	rereadEvery   = 4
	smallFileSize = 256 << 10
	// A file that never holds still is read after this many polls all the same.
	longestWait = 4
)

// Watch calls read once the file has changed and then held still for one poll, so that a writer is
// seldom caught half-way. It may also call read when nothing has changed.
func Watch(ctx context.Context, path string, read func() error) {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	seen, _ := os.Stat(path)
	for polls, waited, isDue := 0, 0, true; ; polls++ {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		current, _ := os.Stat(path)
		hasChanged := !isSameVersion(seen, current)
		seen, isDue = current, isDue || hasChanged
		if hasChanged && waited < longestWait {
			waited++
		} else if isDue || (polls%rereadEvery == 0 && current != nil && current.Size() <= smallFileSize) {
			waited = 0
			// A failure to read, unlike a mistake in the file, can pass with no change to the file.
			_, isDue = errors.AsType[*fs.PathError](read())
		}
	}
}

func isSameVersion(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == nil && b == nil
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime()) && a.Mode() == b.Mode()
}
