package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strings"

	"github.com/spf13/cobra"

	"tidepool.test/auth/goshim/internal/bridge"
)

func natCommand(server *server) *cobra.Command {
	var request struct {
		PublicIP   string `json:"public_ip"`
		Prerouting string `json:"prerouting"`
	}
	var apply bool
	command := &cobra.Command{
		Use:   "nat --public-ip IP [--apply]",
		Short: "Prints the port blocks as input for iptables-restore --noflush, or applies them",
		Args:  cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) (err error) {
			var routes json.RawMessage
			if err := server.call(http.MethodGet, "/routes", nil, &routes); err != nil {
				return err
			}
			if apply {
				if request.Prerouting, err = iptables("", "iptables", "--wait", "-t", "nat", "-S", "PREROUTING"); err != nil {
					return err
				}
			}
			var nat struct {
				Rules   string
				Blocks  int
				Skipped []string
			}
			if err := bridge.Run(bridge.Command{Name: "render_nat", Args: request, Data: routes}, &nat); err != nil {
				return err
			}
			for _, reason := range nat.Skipped {
				command.PrintErrln(reason)
			}
			output := nat.Rules
			if apply {
				if _, err := iptables(nat.Rules, "iptables-restore", "--wait", "--noflush"); err != nil {
					return err
				}
				output = fmt.Sprintf("forwarded port blocks: %d\n", nat.Blocks)
			}
			_, err = io.WriteString(command.OutOrStdout(), output)
			return err
		},
	}
	command.Flags().StringVar(&request.PublicIP, "public-ip", "", "The IPv4 address at which clients arrive")
	command.Flags().BoolVar(&apply, "apply", false, "Swap the rules in; needs root or CAP_NET_ADMIN")
	return command
}

func iptables(input, program string, arguments ...string) (string, error) {
	var complaint bytes.Buffer
	process := exec.Command(program, arguments...)
	process.Stdin, process.Stderr = strings.NewReader(input), &complaint
	output, err := process.Output()
	if errors.Is(err, exec.ErrNotFound) {
		return "", fmt.Errorf("%s is not on the PATH; install iptables, and run this as root", program)
	} else if err != nil {
		return "", fmt.Errorf("%s changed nothing (%w): %s", program, err, printable(strings.Join(strings.Fields(complaint.String()), " ")))
	}
	return string(output), nil
}
