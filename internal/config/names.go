package config

import "fmt"

// protocols has the names of IP protocols. Where several have one number, "braid
// check" prints the longest that has no dash.
var protocols = map[string]int{
	"icmp": 1, "igmp": 2, "ipip": 4, "tcp": 6, "udp": 17, "dccp": 33, "ipv6": 41, "rsvp": 46, "gre": 47, "esp": 50, "ah": 51,
	"icmpv6": 58, "icmp6": 58, "ipv6-icmp": 58, "eigrp": 88, "ospf": 89, "pim": 103, "vrrp": 112, "l2tp": 115, "sctp": 132, "udplite": 136,
}

var dscps = func() map[string]int {
	names := map[string]int{"be": 0, "le": 1, "va": 44, "ef": 46}
	for class := range 8 {
		names[fmt.Sprint("cs", class)] = class << 3
		for drop := 1; drop <= 3 && class >= 1 && class <= 4; drop++ {
			names[fmt.Sprintf("af%d%d", class, drop)] = class<<3 | drop<<1
		}
	}
	return names
}()

// services has the ports that mean the same on every host, even on one that has
// no /etc/services. The numbers are IANA's.
var services = map[string]int{
	"ftp-data": 20, "ftp": 21, "ssh": 22, "telnet": 23, "smtp": 25, "whois": 43, "tacacs": 49, "domain": 53, "dns": 53,
	"bootps": 67, "bootpc": 68, "tftp": 69, "http": 80, "www": 80, "kerberos": 88, "pop3": 110, "sunrpc": 111, "nntp": 119, "ntp": 123,
	"netbios-ns": 137, "netbios-dgm": 138, "netbios-ssn": 139, "imap": 143, "imap2": 143, "snmp": 161, "snmptrap": 162, "snmp-trap": 162,
	"bgp": 179, "ldap": 389, "https": 443, "microsoft-ds": 445, "submissions": 465, "smtps": 465, "isakmp": 500, "syslog": 514,
	"dhcpv6-client": 546, "dhcpv6-server": 547, "rtsp": 554, "submission": 587, "ipp": 631, "ldaps": 636, "domain-s": 853, "rsync": 873,
	"ftps": 990, "imaps": 993, "pop3s": 995, "socks": 1080, "openvpn": 1194, "ms-sql-s": 1433, "l2tp": 1701, "pptp": 1723,
	"radius": 1812, "radius-acct": 1813, "mqtt": 1883, "nfs": 2049, "mysql": 3306, "ms-wbt-server": 3389, "rdp": 3389,
	"ipsec-nat-t": 4500, "vxlan": 4789, "sip": 5060, "sips": 5061, "sip-tls": 5061, "xmpp-client": 5222, "xmpp-server": 5269,
	"mdns": 5353, "postgresql": 5432, "amqp": 5672, "redis": 6379, "http-alt": 8080,
}
