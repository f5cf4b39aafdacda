package deploy

import (
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"
)

// strictDecoder refuses unknown, misspelt and repeated fields, as the API server does.
func strictDecoder(t *testing.T) runtime.Decoder {
	t.Helper()
	scheme := runtime.NewScheme()
	must(t, corev1.AddToScheme(scheme))
	must(t, appsv1.AddToScheme(scheme))
	return serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
}

// renderPods does what `kubectl apply -k` does before it sends, and returns the Pods by workload name.
func renderPods(t *testing.T) map[string]corev1.PodSpec {
	t.Helper()
	rendered, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).
		Run(filesys.MakeFsOnDisk(), filepath.Join(checkout, "deploy/kubernetes"))
	must(t, err)
	pods := map[string]corev1.PodSpec{}
	for _, resource := range rendered.Resources() {
		manifest, err := resource.AsYAML()
		must(t, err)
		object, _, err := strictDecoder(t).Decode(manifest, nil, nil)
		must(t, err)
		switch workload := object.(type) {
		case *appsv1.Deployment:
			pods[workload.Name] = workload.Spec.Template.Spec
		case *appsv1.StatefulSet:
			pods[workload.Name] = workload.Spec.Template.Spec
		}
	}
	return pods
}

func renderSidecar(t *testing.T) (corev1.PodSpec, corev1.Container, map[string]string) {
	t.Helper()
	pod := renderPods(t)["app"]
	if len(pod.InitContainers) != 1 || len(pod.Containers) != 1 {
		t.Fatalf("want one sidecar and one application container, got %+v", pod)
	}
	env := map[string]string{}
	for _, variable := range pod.InitContainers[0].Env {
		env[variable.Name] = variable.Value
	}
	return pod, pod.InitContainers[0], env
}

func is[T comparable](pointer *T, want T) bool { return pointer != nil && *pointer == want }

func TestDecodingRefusesAMisspeltField(t *testing.T) {
	manifest, err := os.ReadFile(filepath.Join(checkout, "deploy/kubernetes/sidecar.yaml"))
	must(t, err)
	misspelt := strings.Replace(string(manifest), "restartPolicy", "restartpolicy", 1)
	if _, _, err := strictDecoder(t).Decode([]byte(misspelt), nil, nil); !runtime.IsStrictDecodingError(err) {
		t.Errorf("got %v, want a strict decoding error", err)
	}
}

func TestEveryContainerIsRestricted(t *testing.T) {
	pods := renderPods(t)
	for _, c := range slices.Concat(pods["app"].InitContainers, pods["app"].Containers, pods["redis"].Containers) {
		s := c.SecurityContext
		restricted := s != nil && is(s.RunAsNonRoot, true) && is(s.AllowPrivilegeEscalation, false) &&
			is(s.ReadOnlyRootFilesystem, true) &&
			s.Capabilities != nil && slices.Contains(s.Capabilities.Drop, "ALL") &&
			s.SeccompProfile != nil && s.SeccompProfile.Type == corev1.SeccompProfileTypeRuntimeDefault
		if !restricted {
			t.Errorf("container %s has the security context %v", c.Name, s)
		}
	}
}

func TestProxyIsANativeSidecarThatTheKubeletCanProbe(t *testing.T) {
	_, sidecar, env := renderSidecar(t)
	if !is(sidecar.RestartPolicy, corev1.ContainerRestartPolicyAlways) {
		t.Error("without restartPolicy: Always the application would never start")
	}
	if requests := sidecar.Resources.Requests; requests.Cpu().IsZero() || requests.Memory().IsZero() {
		t.Errorf("resource requests: %v", requests)
	}
	if !strings.HasPrefix(env["TAIRPROXY_LISTEN"], "127.0.0.1:") {
		t.Errorf("the Redis port listens on %q, want loopback", env["TAIRPROXY_LISTEN"])
	}
	host, port, err := net.SplitHostPort(env["TAIRPROXY_ADMIN_LISTEN"])
	must(t, err)
	if host != "" {
		t.Errorf("the admin port listens on %s, but the kubelet probes the Pod's address", host)
	}
	for probe, path := range map[*corev1.Probe]string{
		sidecar.StartupProbe: "/readyz", sidecar.ReadinessProbe: "/readyz", sidecar.LivenessProbe: "/healthz",
	} {
		if probe == nil || probe.HTTPGet == nil ||
			probe.HTTPGet.Path != path || probe.HTTPGet.Host != "" || probe.HTTPGet.Port.String() != port {
			t.Errorf("got the probe %v, want GET %s on port %s", probe, path, port)
		}
	}
}

// The manifest's own variables configure a real proxy; only addresses and the mount point are replaced.
func TestSidecarSettingsRunTheProxy(t *testing.T) {
	pod, sidecar, env := renderSidecar(t)
	mount, volume := sidecar.VolumeMounts[0], pod.Volumes[0]
	if mount.Name != volume.Name || volume.Secret == nil || env["TAIRPROXY_UPSTREAM_PASSWORD_FILE"] != mount.MountPath+"/password" {
		t.Fatalf("the password does not come from a Secret: %v, %v, %v", env, mount, volume)
	}
	const password = "from-the-secret"
	node := shell{dir: t.TempDir()}
	must(t, os.WriteFile(filepath.Join(node.dir, "password"), []byte(password), 0o600))
	port, admin := freePort(t), "127.0.0.1:"+freePort(t)
	local := strings.NewReplacer(mount.MountPath, node.dir, ":6380", ":"+port, ":9380", admin,
		"redis:6379", "127.0.0.1:"+startRedis(t, "--requirepass", password))
	for name, value := range env {
		node.env = append(node.env, name+"="+local.Replace(value))
	}
	dist, _ := makeDist(t)
	node.run(t, "tar", "-xzf", filepath.Join(dist, releaseName+".tar.gz"))
	node.start(t, append([]string{filepath.Join(node.dir, releaseName, "tairproxy")}, sidecar.Args...)...)

	for _, probe := range []*corev1.Probe{sidecar.StartupProbe, sidecar.ReadinessProbe, sidecar.LivenessProbe} {
		eventually(t, probe.HTTPGet.Path+" succeeds", func() bool {
			response, err := http.Get("http://" + admin + probe.HTTPGet.Path)
			if err != nil {
				return false
			}
			defer response.Body.Close()
			return response.StatusCode == http.StatusOK
		})
	}
	doMainJob(t, connect(t, port, password), "key")
}
