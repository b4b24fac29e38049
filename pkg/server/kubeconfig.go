package server

import (
	"context"
	"path/filepath"
	"regexp"
	"strings"

	"k8s.io/klog/v2"
)

const kubeconfigName = "admin.kubeconfig"

func (a *assembly) writeKubeconfig(ctx context.Context) error {
	write := func() error {
		data, err := a.adminTokens.Kubeconfig(a.baseURL, a.trustBundle(), a.batteries.Has(batteryAdmin))
		if err != nil {
			return err
		}
		return a.dir.WriteFile(kubeconfigName, data)
	}
	rewrite := func() {
		if err := write(); err != nil {
			klog.FromContext(ctx).Error(err, "Could not put the renewed certificate into "+kubeconfigName)
		}
	}
	a.onTrustChange(certListener(rewrite))
	return write()
}

type certListener func()

func (l certListener) Enqueue() { l() }

func (a *assembly) kubeconfigPath() string {
	path := a.dir.Path(kubeconfigName)
	if absolute, err := filepath.Abs(path); err == nil {
		return absolute
	}
	return path
}

func shellQuote(text string) string {
	if regexp.MustCompile(`^[\w./-]+$`).MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
