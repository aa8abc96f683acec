#include "clients/client.h"

#include "system/procfs.h"

bool client_is_alive(const struct actor *actor, uint32_t id)
{
    struct store *store = actor->store;
    struct client *client = client_at(actor, id);
    return presence_is_alive(&store->presence, &store->file, client, load_seq(&client->owner));
}

void client_describe(const struct actor *actor, uint32_t id, vershm_client *description)
{
    struct client *client = client_at(actor, id);
    uint32_t pid_namespace = load_relaxed(&client->pid_namespace);
    *description = (vershm_client){.id = id};
    description->pid = (int32_t)(load_relaxed(&client->pid) % PID_DEPARTED);
    description->foreign = !pid_namespace || pid_namespace != actor->store->presence.pid_namespace;
    description->stopped = !description->foreign && procfs_is_stopped(description->pid);
    description->commits = load_relaxed(&client->commits);
    description->conflicts = load_relaxed(&client->conflicts);
    shared_copy(description->command, client->command, COMMAND_BYTES - 1);
}
