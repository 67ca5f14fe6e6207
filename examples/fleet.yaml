# A small fleet to try things on. Each machine also has a loopback address, so that you can
# play it from this host: curl --interface 127.0.0.11 127.0.0.1:8000/metadata
instances:
  - name: web-1
    addresses: [192.0.2.11, "2001:db8:0:11::/64", 127.0.0.11]
    macs: ["52:54:00:12:34:11"]
    metadata:
      hostname: web-1
      facility: lab1
      tags: [web]
      # A placeholder that nobody holds the private half of. Put your own key here.
      ssh_keys:
        - ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIIkzDVj8xBlrCWFcna/obgnK3vYACuH9nsZuf34LhRN+ ops@example.com
    userdata: |
      #cloud-config
      packages: [nginx]

  - name: db-1
    addresses: [192.0.2.12, 127.0.0.12]
    macs: ["52:54:00:12:34:12"]
    metadata:
      hostname: db-1
      facility: lab1
      tags: [db]
      network:
        addresses:
          - {address: 192.0.2.12, cidr: 24, gateway: 192.0.2.1, address_family: 4}
        nameservers: [192.0.2.1]
