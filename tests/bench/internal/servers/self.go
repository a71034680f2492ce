package servers

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// HasOnlyLoopback reports whether no other interface is up.
func HasOnlyLoopback() bool {
	links, err := net.Interfaces()
	return err == nil && !slices.ContainsFunc(links, func(link net.Interface) bool {
		return link.Flags&net.FlagUp != 0 && link.Flags&net.FlagLoopback == 0
	})
}

// LeaveNetwork starts this program afresh in a network namespace of its own, unless it has only loopback already.
func LeaveNetwork() error {
	if HasOnlyLoopback() {
		return nil
	}
	unshare, err := exec.LookPath("unshare")
	if err != nil {
		return err
	}
	command := []string{unshare, "--net"}
	if os.Geteuid() != 0 {
		command = append(command, "--map-root-user")
	}
	command = append(command, "sh", "-ec", `PATH=$PATH:/usr/sbin:/sbin ip link set lo up; exec "$@"`, "sh")
	return syscall.Exec(unshare, append(command, os.Args...), os.Environ())
}

// OnLoadCore keeps this program on the load's core while work runs, for a load that it makes itself.
func (r *Rig) OnLoadCore(work func() error) error {
	pin := func(cores ...uint64) error {
		list := make([]string, len(cores))
		for i, core := range cores {
			list[i] = strconv.FormatUint(core, 10)
		}
		output, err := exec.Command("taskset", "--all-tasks", "--cpu-list", "--pid", strings.Join(list, ","), strconv.Itoa(os.Getpid())).CombinedOutput()
		if err != nil {
			return fmt.Errorf("taskset: %w\n%s", err, output)
		}
		return nil
	}
	if err := pin(r.LoadCore); err != nil {
		return err
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	return errors.Join(work(), pin(r.cores...))
}
