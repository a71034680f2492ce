//go:build !tidepool_native

package bridge

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/caddyserver/caddy/v2"
	"github.com/tetratelabs/wazero"

	"tidepool.test/auth/goshim/internal/files"
)

// cacheFailure is set by compile.
var cacheFailure error

// CacheFailure says why the core was compiled without its cache. Call it once an object is open.
func CacheFailure() error { return cacheFailure }

// compileWithCache keeps the machine code of one build between starts.
func compileWithCache() (program, error) {
	folder, err := cacheFolder()
	if err != nil {
		return program{}, err
	}
	code, sumFile := filepath.Join(folder, "code"), filepath.Join(folder, "checksum")
	recorded, _ := os.ReadFile(sumFile)
	if sum, err := checksum(code); err != nil || sum != string(recorded) {
		// It is damaged, or another build's.
		if err := os.RemoveAll(code); err != nil {
			return program{}, err
		}
	}
	cache, err := wazero.NewCompilationCacheWithDir(code)
	if err != nil {
		return program{}, err
	}
	compiled, err := prepare(wazero.NewRuntimeConfig().WithCompilationCache(cache))
	if err != nil {
		return program{}, errors.Join(err, cache.Close(context.Background()), os.RemoveAll(code))
	}
	if sum, err := checksum(code); err == nil && sum != string(recorded) {
		// Without it, the next start compiles again.
		_ = files.Replace(sumFile, []byte(sum))
	}
	return compiled, nil
}

// cacheFolder must be private: whoever can write there can run code in Caddy.
func cacheFolder() (folder string, err error) {
	parent := caddy.AppDataDir()
	if chosen := os.Getenv("TIDEPOOL_WASM_CACHE"); chosen != "" {
		if parent, err = filepath.Abs(chosen); err != nil {
			return "", err
		}
	}
	return files.PrivateFolder(filepath.Join(parent, "tidepool-wasm"))
}

// checksum covers the module and every file in a folder. wazero checks the instructions alone, and
// would trust a damaged length, or jump to a damaged offset.
func checksum(folder string) (string, error) {
	sum := crc32.NewIEEE()
	_, _ = sum.Write(wasmFile)
	err := filepath.WalkDir(folder, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		_, err = io.Copy(sum, file)
		return errors.Join(err, file.Close())
	})
	return fmt.Sprintf("%08x\n", sum.Sum32()), err
}
