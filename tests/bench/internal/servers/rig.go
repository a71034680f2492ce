// Package servers runs real servers on one core of this machine, and loads them from another.
package servers

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/procfs"
)

// A Rig owns the processes and files of one measurement.
type Rig struct {
	Folder               string
	ServerCore, LoadCore uint64

	ctx       context.Context
	caddy     string
	cores     []uint64
	processes []*Process
}

// A Process is a server on a loopback address.
type Process struct {
	Address string

	cmd    *exec.Cmd
	exited chan struct{}
	// output is the path of its log.
	output string
}

// NewRig returns a rig that runs the given Caddy binary.
func NewRig(ctx context.Context, caddy string) (*Rig, error) {
	self, err := procfs.Self()
	if err != nil {
		return nil, err
	}
	status, err := self.NewStatus()
	if err != nil {
		return nil, err
	}
	cores := status.CpusAllowedList
	if len(cores) < 2 {
		return nil, errors.New("two cores are needed: one for the servers and one for the load")
	}
	folder, err := os.MkdirTemp("", "tidepool-bench")
	if err != nil {
		return nil, err
	}
	return &Rig{Folder: folder, ServerCore: cores[0], LoadCore: cores[1], ctx: ctx, caddy: caddy, cores: cores}, nil
}

// NewFolder names a folder that nothing has used.
func (r *Rig) NewFolder() string { return filepath.Join(r.Folder, rand.Text()) }

// StopAll ends the rig's processes.
func (r *Rig) StopAll() {
	for _, p := range r.processes {
		p.Stop()
	}
	r.processes = nil
}

// Close ends the rig's processes and removes its folder.
func (r *Rig) Close() {
	r.StopAll()
	_ = os.RemoveAll(r.Folder)
}

// Command returns a command that ends if the benchmark is interrupted.
func (r *Rig) Command(command ...string) *exec.Cmd {
	return exec.CommandContext(r.ctx, command[0], command[1:]...)
}

// Pinned returns a command that stays on one core.
func (r *Rig) Pinned(core uint64, command ...string) *exec.Cmd {
	return r.Command(append([]string{"taskset", "-c", strconv.FormatUint(core, 10)}, command...)...)
}

// Start runs cmd, and waits until it listens on address.
func (r *Rig) Start(cmd *exec.Cmd, address string) (*Process, error) {
	output, err := os.CreateTemp(r.Folder, "*.log")
	if err != nil {
		return nil, err
	}
	defer func() { _ = output.Close() }()
	cmd.Stdout, cmd.Stderr = output, output
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &Process{Address: address, cmd: cmd, exited: make(chan struct{}), output: output.Name()}
	r.processes = append(r.processes, p)
	go func() {
		_ = cmd.Wait()
		close(p.exited)
	}()
	if !p.listens() {
		logged, _ := os.ReadFile(output.Name())
		return nil, fmt.Errorf("%s did not start:\n%s", cmd, logged)
	}
	return p, nil
}

func (p *Process) listens() bool {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); {
		select {
		case <-p.exited:
			return false
		case <-time.After(2 * time.Millisecond):
		}
		if conn, err := net.Dial("tcp", p.Address); err == nil {
			return conn.Close() == nil
		}
	}
	return false
}

// Stop kills the process, and waits for its end.
func (p *Process) Stop() {
	_ = p.cmd.Process.Kill()
	<-p.exited
}

// HasLogged reports whether the process has printed text.
func (p *Process) HasLogged(text string) bool {
	logged, _ := os.ReadFile(p.output)
	return strings.Contains(string(logged), text)
}

// Stat reads the process's CPU time and memory.
func (p *Process) Stat() (procfs.ProcStat, error) {
	proc, err := procfs.NewProc(p.cmd.Process.Pid)
	if err != nil {
		return procfs.ProcStat{}, err
	}
	return proc.Stat()
}

// PeakBytes is the most resident memory that the process has had, or 0 if it has ended.
func (p *Process) PeakBytes() int {
	proc, err := procfs.NewProc(p.cmd.Process.Pid)
	if err != nil {
		return 0
	}
	status, _ := proc.NewStatus()
	return int(status.VmHWM)
}

// ResetPeak makes PeakBytes start again from what is resident now.
func (p *Process) ResetPeak() error {
	return os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", p.cmd.Process.Pid), []byte("5"), 0)
}

// FreeAddress is a loopback address that nothing listens on. It panics if there is none.
func FreeAddress() string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		panic(err)
	}
	defer func() { _ = listener.Close() }()
	return listener.Addr().String()
}
