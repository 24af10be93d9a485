// Preloaded, it gives the name frontends.test two loopback addresses, as a headless Service has one for each pod.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <string.h>

int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints, struct addrinfo **found) {
  __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
  if (name == NULL || strcmp(name, "frontends.test") != 0) return real(name, service, hints, found);
  int error = real("127.0.0.2", service, hints, found);
  if (error != 0) return error;
  struct addrinfo *last = *found;
  while (last->ai_next != NULL) last = last->ai_next;
  return real("127.0.0.3", service, hints, &last->ai_next);
}
